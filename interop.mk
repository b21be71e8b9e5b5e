# Other projects' clients against a real server, and the Node example. Included by the Makefile.
# Each client has an environment of its own, since KServe and MLServer conflict. Needs Node 20.

INTEROP := build/interop

.PHONY: check-interop

check-interop: $(call installed,dist test $(EXTRAS)) $(addprefix $(INTEROP)/.installed-,kserve mlserver node)
	INTEROP=$(abspath $(INTEROP)) $(BIN)/pytest tests/interop

$(INTEROP)/.installed-node: examples/node-client/package.json
	mkdir -p $(INTEROP)
	cp $< $(INTEROP)
	npm install --prefix $(INTEROP) --no-package-lock --no-audit --no-fund --ignore-scripts --silent
	touch $@

$(INTEROP)/.installed-%: Makefile | $(call installed,dist test $(EXTRAS))
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(INTEROP)/$*
	$(BIN)/uv pip install --quiet --python $(INTEROP)/$*/bin/python '$(filter $*%,$(PEERS))'
	touch $@
