"""The cache's edges: where its traffic figures come from, and where its rounds are computed."""
