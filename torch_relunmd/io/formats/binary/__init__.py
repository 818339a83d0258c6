"""Files that a library reads, once their sizes and layout have been checked."""
