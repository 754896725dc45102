// IPv6's numbers and headers.

typedef bit<128> ipv6_t;

const bit<16> ETHERTYPE_IPV6 = 0x86dd;
const bit<8> PROTOCOL_ICMPV6 = 58;

// The extension headers. What follows ESP is encrypted, so that counts as a protocol.
const bit<8> HOP_BY_HOP = 0;
const bit<8> ROUTING = 43;
const bit<8> FRAGMENT = 44;
const bit<8> AUTHENTICATION = 51;
const bit<8> DESTINATION_OPTIONS = 60;
const bit<8> MOBILITY = 135;
const bit<8> HOST_IDENTITY = 139;
const bit<8> SHIM6 = 140;
const bit<8> EXPERIMENT_1 = 253;
const bit<8> EXPERIMENT_2 = 254;

// Neighbour discovery, RFC 4861.
const bit<8> ON_LINK = 255;  // the hop limit of a packet that has crossed no router
const bit<8> ROUTER_SOLICITATION = 133;
const bit<8> ROUTER_ADVERTISEMENT = 134;
const bit<8> NEIGHBOUR_SOLICITATION = 135;
const bit<8> NEIGHBOUR_ADVERTISEMENT = 136;
const bit<8> REDIRECT = 137;
const bit<8> SOURCE_MAC_OPTION = 1;
const bit<8> TARGET_MAC_OPTION = 2;
const bit<16> ND_BYTES = 24;
const bit<16> ND_BYTES_WITH_OPTION = 32;
const bit<32> ROUTER_SOLICITED_OVERRIDE = 0xe0000000;

header ipv6_header_t {
    bit<4>  version;
    bit<8>  traffic_class;
    bit<20> flow_label;
    bit<16> payload_length;
    bit<8>  next_header;
    bit<8>  hop_limit;
    ipv6_t  src;
    ipv6_t  dst;
}

// The first 8 bytes of an extension header. `length` counts the further ones, in eights.
header extension_t {
    bit<8>  next_header;
    bit<8>  length;
    bit<48> data;
}

header bytes_8_t { bit<64> data; }
header bytes_16_t { bit<128> data; }

header fragment_t {
    bit<8>  next_header;
    bit<8>  reserved;
    bit<13> offset;
    bit<2>  flags;
    bit<1>  more;
    bit<32> identification;
}

header icmpv6_t {
    bit<8>  type;
    bit<8>  code;
    bit<16> checksum;
}

header nd_t {
    bit<32> flags;
    ipv6_t  target;
}

header nd_option_t {
    bit<8> type;
    bit<8> length;
    mac_t  mac;
}

#define DISCOVERY (hdr.nd.isValid() && hdr.ipv6.hop_limit == ON_LINK)

// What the checksum of a solicitation or an advertisement covers.
#define ND_FIELDS \
    hdr.ipv6.src, hdr.ipv6.dst, hdr.ipv6.payload_length, 8w0, hdr.ipv6.next_header, \
    hdr.icmpv6.type, hdr.icmpv6.code, hdr.nd.flags, hdr.nd.target
#define ND_OPTION_FIELDS hdr.nd_option.type, hdr.nd_option.length, hdr.nd_option.mac

#define EMIT_IPV6(packet) \
    packet.emit(hdr.ipv6); \
    packet.emit(hdr.extension_1); \
    packet.emit(hdr.extension_1_8); \
    packet.emit(hdr.extension_1_16); \
    packet.emit(hdr.extension_2); \
    packet.emit(hdr.extension_2_8); \
    packet.emit(hdr.extension_2_16); \
    packet.emit(hdr.fragment); \
    packet.emit(hdr.icmpv6); \
    packet.emit(hdr.nd); \
    packet.emit(hdr.nd_option)
