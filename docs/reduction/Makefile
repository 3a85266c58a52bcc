# A result for each pulsar in spectra/, then one catalogue. Only new or changed spectra are fitted again.
QUFIT ?= qufit
RESULTS := $(patsubst spectra/%.txt,results/%.csv,$(wildcard spectra/*.txt))

.DELETE_ON_ERROR:

# The names come through a pipe, as thousands would not fit on a command line. The first file gives the header.
catalogue.csv: $(RESULTS) spectra
	LC_ALL=C ls spectra | sed -n 's|\(.*\)\.txt$$|results/\1.csv|p' | \
	awk '{ n = 0; while ((getline line < $$0) > 0) if (n++ || NR == 1) print line; close($$0) }' > $@

# A file that cannot be fitted gives exit status 1, and a row that says why.
results/%.csv: spectra/%.txt qufit.toml
	@mkdir -p results && rm -f $@
	$(QUFIT) fit-powerlaw $< --config qufit.toml -o $@ || { test $$? = 1 && test -s $@; }
