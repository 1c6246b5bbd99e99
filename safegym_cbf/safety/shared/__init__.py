"""What both engines work on: the settings, the workspace, and the step that learns."""
