"""The embedded switch: runs p4c's BMv2 JSON, and is programmed over P4Runtime as BMv2 is."""
