"""The HTTP skin on the engine: REST, metrics and the status page. Imported only for `--http`."""
