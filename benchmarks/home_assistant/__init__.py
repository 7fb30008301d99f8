"""The discovery messages, in a real Home Assistant."""
