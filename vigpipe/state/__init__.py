"""What OUT remembers: the ledger, statistics, profiles and the catalogue."""
