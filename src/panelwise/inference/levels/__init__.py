"""Whether the clusters are at the right level, and what the term's assignment says of that."""
