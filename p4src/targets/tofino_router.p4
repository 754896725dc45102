// Tofino's profile for routers: every stage but the exchange's.

// With an address and the chip's own version bits, that still fits the width of one TCAM block.
#define ROUTER_BITS 8

const bool WITH_ROUTERS = true;
const bool WITH_CACHE = true;
const bool WITH_EXCHANGE = false;
const bool WITH_IPV6 = true;
const bool WITH_ECHOES = true;

const bit<32> MAX_PORTS = 512;
const bit<32> MAX_STATIONS = 4096;
const bit<32> MAX_TAGS = 4096;
const bit<32> MAX_REROUTES = 2048;
const bit<32> MAX_BACKUP_GROUPS = 4096;
const bit<32> MAX_NEXT_HOPS = 4096;
const bit<32> MAX_ECHO_HOPS = 1024;
const bit<32> MAX_CACHE_MISS = 20480;
const bit<32> MAX_ACL_ENTRIES = 4096;  // for two lists: the one in force, and the next
const bit<32> MAX_ACL_PEER_ENTRIES = 1024;
const bit<32> MAX_OUTBOUND_ENTRIES = 0;
const bit<32> MAX_INBOUND_ENTRIES = 0;
const bit<32> MAX_DIRECT_ENTRIES = 0;
const bit<32> MAX_MISDIRECTED_ENTRIES = 1024;
const bit<32> MAX_IPV6_TAGS = 2048;
const bit<32> MAX_ND_SENDERS = 0;
const bit<32> MAX_CACHE_MISS6 = 1024;
const bit<32> MAX_ACL_ENTRIES6 = 512;
const bit<32> MAX_ACL_PEER_ENTRIES6 = 512;
const bit<32> MAX_OUTBOUND_ENTRIES6 = 0;
const bit<32> MAX_INBOUND_ENTRIES6 = 0;
const bit<32> MAX_MISDIRECTED_ENTRIES6 = 512;
const bit<32> MAX_NOTE_PARTS = 49152;

#include "tofino.p4"
