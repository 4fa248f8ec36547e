# The same targets as one folder up, for use from here.
.PHONY: benchmark accuracy studies
benchmark accuracy studies:
	$(MAKE) -C .. $@
