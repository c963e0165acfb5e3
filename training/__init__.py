"""One round's arithmetic, with no network and no clock."""
