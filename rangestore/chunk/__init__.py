"""The chunk format: a header, the index, a directory and the body, each under a checksum."""
