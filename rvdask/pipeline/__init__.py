"""The one pipeline that fits, measures and delivers every model. Start at `execute`."""
