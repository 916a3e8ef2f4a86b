"""How often each method rejects a true null on the design at hand, and which one to believe."""
