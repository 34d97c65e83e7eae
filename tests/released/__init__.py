"""The two promises: programs written for a release keep working, and its data keeps opening."""
