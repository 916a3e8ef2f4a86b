"""The checks behind a fit's cautions. They read the model and the data, and no name, order or size decides them."""
