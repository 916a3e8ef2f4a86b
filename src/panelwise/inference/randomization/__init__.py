"""Handing a treatment to other units, for Fisher's test and for placebo treatments."""
