"""A formula and a frame to arrays, integer codes and the sample mask."""
