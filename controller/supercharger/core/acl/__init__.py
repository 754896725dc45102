"""The access control list: what its rules mean, their entries, and how one list replaces another."""
