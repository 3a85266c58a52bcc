# A result for each pulsar in spectra/, then one catalogue. Only new or changed spectra are fitted again.
QUFIT ?= qufit
RESULTS := $(patsubst spectra/%.txt,results/%.csv,$(sort $(wildcard spectra/*.txt)))

.DELETE_ON_ERROR:

catalogue.csv: $(RESULTS)
	awk 'FNR > 1 || NR == 1' $^ > $@

results/%.csv: spectra/%.txt qufit.toml
	@mkdir -p results
	$(QUFIT) fit-powerlaw $< --config qufit.toml -o $@
