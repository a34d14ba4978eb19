"""The parts of a run: its recipe, its plan and fit, the work of a task, and its measure."""
