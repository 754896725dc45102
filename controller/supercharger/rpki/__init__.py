"""The RPKI's data, from a validator by RTR or from its file. The validating is left to it."""
