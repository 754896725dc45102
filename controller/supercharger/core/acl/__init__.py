"""The access control list: what its rules mean, their entries, and how they are changed."""
