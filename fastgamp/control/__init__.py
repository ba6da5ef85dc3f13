"""Which method runs and when to stop, as pure functions of plain numbers."""
