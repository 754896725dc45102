"""BGP's messages as bytes."""
