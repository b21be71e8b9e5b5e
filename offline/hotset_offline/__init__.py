"""Work that the server never imports: reading tables, training, importing and simulation."""
