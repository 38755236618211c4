"""The dense engine on the form that was posed; docs/least-squares.md describes the methods."""
