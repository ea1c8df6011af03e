package invalidation

// Serial is a position in the server's journal.
type Serial uint64
