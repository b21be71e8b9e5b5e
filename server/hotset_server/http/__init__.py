"""The HTTP routes: REST, metrics and the status page. Imported only for `--http`."""
