"""Finding members, holders and archives: the DHT and mDNS. What they say is only ever a hint."""
