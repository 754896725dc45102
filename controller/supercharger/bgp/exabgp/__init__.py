"""Sessions held by an unmodified ExaBGP, through the API that it documents."""
