"""The compiled parts of the moves: functions of plain arrays."""
