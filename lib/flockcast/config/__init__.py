"""Settings, presets and their precedence."""
