"""A selective replica: the whole outline, what is pinned or not yet committed, and a bounded cache of the rest."""
