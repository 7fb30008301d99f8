"""Sparkplug B 3.0, from a host application's side. No I/O and no clock."""
