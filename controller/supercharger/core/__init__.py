"""The engine: events in, changes out. No I/O, no clock and no asyncio."""
