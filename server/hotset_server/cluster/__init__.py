"""Several servers behind Envoy's ring hash, so that their RAM and cores add up."""
