"""BGP's edges: the built-in speaker, ExaBGP, and recorded tables."""
