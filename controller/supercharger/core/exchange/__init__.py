"""An Internet exchange: the route server, its participants' tags, and their policies."""
