"""Where traffic goes, from NetFlow, IPFIX and sFlow exports or from a file."""
