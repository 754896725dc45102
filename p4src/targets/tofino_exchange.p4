// Tofino's profile for an exchange: every stage but the cache's, `source`, `misdirected` and `acl_peer`.

#define ROUTER_BITS 10

const bool WITH_ROUTERS = false;
const bool WITH_CACHE = false;
const bool WITH_EXCHANGE = true;
const bool WITH_IPV6 = true;
const bool WITH_ECHOES = true;

const bit<32> MAX_PORTS = 512;
const bit<32> MAX_STATIONS = 4096;
const bit<32> MAX_TAGS = 8192;
const bit<32> MAX_REROUTES = 2048;
const bit<32> MAX_BACKUP_GROUPS = 4096;
const bit<32> MAX_NEXT_HOPS = 4096;
const bit<32> MAX_ECHO_HOPS = 1024;
const bit<32> MAX_CACHE_MISS = 0;
const bit<32> MAX_ACL_ENTRIES = 2048;  // for two lists: the one in force, and the next
const bit<32> MAX_ACL_PEER_ENTRIES = 0;
const bit<32> MAX_OUTBOUND_ENTRIES = 2048;
const bit<32> MAX_INBOUND_ENTRIES = 2048;
const bit<32> MAX_DIRECT_ENTRIES = 16384;
const bit<32> MAX_MISDIRECTED_ENTRIES = 0;
const bit<32> MAX_IPV6_TAGS = 1024;
const bit<32> MAX_ND_SENDERS = 1024;
const bit<32> MAX_CACHE_MISS6 = 0;
const bit<32> MAX_ACL_ENTRIES6 = 512;
const bit<32> MAX_ACL_PEER_ENTRIES6 = 0;
const bit<32> MAX_OUTBOUND_ENTRIES6 = 512;
const bit<32> MAX_INBOUND_ENTRIES6 = 512;
const bit<32> MAX_MISDIRECTED_ENTRIES6 = 0;
const bit<32> MAX_NOTE_PARTS = 65536;

#include "tofino.p4"
