"""Physical plants from switch-on. The method is in docs/control-quality.md."""
