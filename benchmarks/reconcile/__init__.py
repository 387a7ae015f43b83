"""The bytes and the time that it costs devices to agree, beside rsync and Unison."""
