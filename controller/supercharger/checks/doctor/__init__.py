"""`supercharger doctor`: what keeps a running site from being protected, and the cure."""
