"""Files written from stores and queries."""
