"""BGP's tables and policies, and the decision process."""
