"""The compressed form in which entries and receipts are stored. It changes no signed byte."""
