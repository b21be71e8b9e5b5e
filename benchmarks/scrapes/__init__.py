"""`hotset train` on messy files, beside one tuned LightGBM on the same facts, cleaned."""
