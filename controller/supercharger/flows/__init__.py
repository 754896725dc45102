"""Where traffic goes, from NetFlow and IPFIX exports or from a file."""
