"""The lab that stays up: its prompt, the parts that can be failed, and the view of the flows."""
