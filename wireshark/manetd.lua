-- A Wireshark dissector for manetd: RFC 3561 on UDP port 654, and all that manetd adds to it.
--
-- The first part makes readers, the second lays out docs/reference/wire.md with them, and the
-- third walks a packet. A new message or extension needs only an entry in the second.

local PORT = 654
local FIRST_MANDATORY_EXTENSION = 128
local UNKNOWN_SIGNAL = -128

local manetd = Proto("manetd", "manetd mesh routing")

local experts = {
    truncated = ProtoExpert.new(
        "manetd.truncated", "It ends in the middle of a field", expert.group.MALFORMED, expert.severity.ERROR),
    mandatory = ProtoExpert.new(
        "manetd.mandatory", "This unknown extension voids the message", expert.group.PROTOCOL, expert.severity.WARN),
    unknown = ProtoExpert.new(
        "manetd.unknown", "Unknown to this version of the dissector", expert.group.UNDECODED, expert.severity.NOTE),
}
manetd.experts = { experts.truncated, experts.mandatory, experts.unknown }

---- Readers ---------------------------------------------------------------------------------------

---A place in a packet.
---@class Input
---@field tvb Tvb
---@field at integer
---@field stop integer The end of the packet, or of the extension that is being read.
---@field ipv6 boolean
---@field seen table<string, integer|string|boolean> The latest value of each field, by its name.

---Takes some bytes from the input, and adds what they mean to the tree.
---@alias Reader fun(input: Input, tree: TreeItem)

---Thrown when the input runs out.
local TRUNCATED = {}

---@type table<string, ProtoField>
local fields = {}

---Several formats may share a field.
---@param name string
---@param make fun(filter: string, ...): ProtoField
---@param ... any What `make` takes after the filter name.
---@return ProtoField
local function field(name, make, ...)
    fields[name] = fields[name] or make("manetd." .. name, ...)
    return fields[name]
end

---@param input Input
---@param length integer
---@return TvbRange
local function take(input, length)
    if input.at + length > input.stop then
        error(TRUNCATED)
    end
    input.at = input.at + length
    return input.tvb(input.at - length, length)
end

---@param readers Reader[]
---@return Reader
local function sequence(readers)
    return function(input, tree)
        for _, read in ipairs(readers) do
            read(input, tree)
        end
    end
end

---@type Reader
local function reserved(input)
    take(input, 1)
end

local UNSIGNED = {
    [1] = ProtoField.uint8, [2] = ProtoField.uint16, [3] = ProtoField.uint24, [4] = ProtoField.uint32,
    [8] = ProtoField.uint64,
}

---@param size integer
---@param name string
---@param label string
---@param display? integer
---@param names? table<integer, string>
---@return Reader
local function number(size, name, label, display, names)
    local it = field(name, UNSIGNED[size], label, display or base.DEC, names)
    return function(input, tree)
        local range = take(input, size)
        tree:add(it, range)
        input.seen[name] = size <= 4 and range:uint()
    end
end

---@param size integer
---@param name string
---@param label string
---@return Reader
local function hex(size, name, label)
    return number(size, name, label, base.HEX)
end

---@param size integer
---@param name string
---@param label string
---@return Reader
local function millis(size, name, label)
    return number(size, name, label .. " (ms)")
end

---A number that the wire holds in `parts` of its unit.
---@param size integer
---@param name string
---@param label string
---@param parts number
---@param signed? "signed"
---@return Reader
local function scaled(size, name, label, parts, signed)
    local it = field(name, ProtoField.double, label)
    return function(input, tree)
        local range = take(input, size)
        tree:add(it, range, (signed and range:int() or range:uint()) / parts)
    end
end

---@param size integer
---@param name string
---@param label string
---@return Reader
local function bytes(size, name, label)
    local it = field(name, ProtoField.bytes, label)
    return function(input, tree)
        tree:add(it, take(input, size))
    end
end

---All that is left, as it is.
---@param name string
---@param label string
---@return Reader
local function payload(name, label)
    local it = field(name, ProtoField.bytes, label)
    return function(input, tree)
        tree:add(it, take(input, input.stop - input.at))
    end
end

---All that is left, as text. Whatever isn't printable ASCII becomes a question mark.
---@param name string
---@param label string
---@return Reader
local function text(name, label)
    local it = field(name, ProtoField.string, label)
    return function(input, tree)
        local range = take(input, input.stop - input.at)
        local printable = (range:len() > 0 and range:raw() or ""):gsub("[^ -~]", "?")
        tree:add(it, range, printable)
    end
end

---@param name string
---@return Reader
local function signal(name)
    local it = field(name, ProtoField.int8, "Signal (dBm)")
    return function(input, tree)
        local range = take(input, 1)
        if range:int() ~= UNKNOWN_SIGNAL then
            tree:add(it, range)
        end
    end
end

---An address of the packet's family, or of the other. The name of an IPv6 field ends in 6.
---@param name string
---@param label string
---@param other? "other"
---@return Reader
local function address(name, label, other)
    local v4, v6 = field(name, ProtoField.ipv4, label), field(name .. "6", ProtoField.ipv6, label)
    return function(input, tree)
        local ipv6 = input.ipv6 == (other == nil)
        local range = take(input, ipv6 and 16 or 4)
        tree:add(ipv6 and v6 or v4, range)
        input.seen[name] = tostring(ipv6 and range:ipv6() or range:ipv4())
    end
end

---A byte of flags, each given as its bit, its name and its label.
---@param bits [integer, string, string][]
---@return Reader
local function flags(bits)
    for _, bit in ipairs(bits) do
        field(bit[2], ProtoField.bool, bit[3], 8, nil, bit[1])
    end
    return function(input, tree)
        local range = take(input, 1)
        for _, bit in ipairs(bits) do
            tree:add(fields[bit[2]], range)
            input.seen[bit[2]] = range:uint() % (2 * bit[1]) >= bit[1]
        end
    end
end

---What is there only if the field `name` was set, or wasn't 0.
---@param name string
---@param readers Reader[]
---@return Reader
local function when(name, readers)
    local read = sequence(readers)
    return function(input, tree)
        if input.seen[name] and input.seen[name] ~= 0 then
            read(input, tree)
        end
    end
end

---@param label string
---@param readers Reader[]
---@return Reader
local function group(label, readers)
    local read = sequence(readers)
    return function(input, tree)
        local start = input.at
        local branch = tree:add(input.tvb(start, 0), label)
        read(input, branch)
        branch:set_len(input.at - start)
    end
end

---A count byte, and that many items.
---@param label string
---@param item Reader[]
---@return Reader
local function list(label, item)
    local read = sequence(item)
    return group(label, { function(input, tree)
        local count = take(input, 1):uint()
        tree:append_text(" (" .. count .. ")")
        for _ = 1, count do
            read(input, tree)
        end
    end })
end

---Items up to the end of the extension.
---@param read Reader
---@return Reader
local function repeated(read)
    return function(input, tree)
        while input.at < input.stop do
            read(input, tree)
        end
    end
end

---A last field that may be left out.
---@param read Reader
---@return Reader
local function optional(read)
    return function(input, tree)
        if input.at < input.stop then
            read(input, tree)
        end
    end
end

local undecoded = field("undecoded", ProtoField.bytes, "Undecoded")

---Shows the rest of the input as bytes: a later version may have added them.
---@type Reader
local function rest(input, tree)
    if input.at < input.stop then
        tree:add(undecoded, take(input, input.stop - input.at)):add_proto_expert_info(experts.unknown)
    end
end

---Runs `read`, and marks the tree if the input runs out.
---@param read Reader
---@param input Input
---@param tree TreeItem
---@return boolean whole
local function attempt(read, input, tree)
    local whole, failure = pcall(read, input, tree)
    if not whole and failure ~= TRUNCATED then
        error(failure, 0)
    elseif not whole and input.tvb:len() < input.tvb:reported_len() then
        tree:append_text(" [cut short by the capture]")
    elseif not whole then
        tree:add_proto_expert_info(experts.truncated)
    end
    return whole
end

---The number of bytes that the field `name` gave. A fault in them doesn't hide what follows.
---@param name string
---@param readers Reader[]
---@return Reader
local function sized(name, readers)
    local read = sequence { sequence(readers), rest }
    return function(input, tree)
        local start, length = input.at, input.seen[name] --[[@as integer]]
        take(input, length)
        attempt(read, { tvb = input.tvb, at = start, stop = input.at, ipv6 = input.ipv6, seen = {} }, tree)
    end
end

---A message or an extension.
---@class Format
---@field name string
---@field summary? string For the Info column, with the names of fields in braces.
---@field [integer] Reader

---@param formats table<integer, Format>
---@return table<integer, string>
local function names_of(formats)
    local names = {}
    for kind, format in pairs(formats) do
        names[kind] = format.name
    end
    return names
end

---Extensions, up to the end of the input.
---@param formats table<integer, Format>
---@return Reader
local function extensions(formats)
    local head = sequence { number(1, "extension", "Type", base.DEC, names_of(formats)), number(1, "length", "Length") }
    return repeated(function(input, tree)
        local kind = input.tvb(input.at, 1):uint()
        local format = formats[kind] or { name = "Unknown extension " .. kind }
        group(format.name, { head, sized("length", format) })(input, tree)
        if not formats[kind] and kind >= FIRST_MANDATORY_EXTENSION then
            tree:add_proto_expert_info(experts.mandatory)
        end
    end)
end

---- Formats ---------------------------------------------------------------------------------------

local ITEM_KINDS = { [0] = "Network", "Mesh", "DNS server", "Gateway priority", "Part of a host's place" }
local OUTCOMES = { [0] = "Answered", "Silent", "No route", "Loop" }
local PATH_KINDS = { [0] = "Primary", "Alternate", "Node-disjoint", "Fail-safe" }
local HELLO = "Hello from {destination}"

local destination = address("destination", "Destination")
local origin = address("origin", "Origin")
local hops = number(1, "hops", "Hop count")
local destination_sequence = number(4, "destination_sequence", "Destination's sequence number")
local request_id = number(4, "request_id", "Request id")
local reply_number = number(1, "reply_number", "Reply's number")
local nonce = hex(4, "nonce", "Nonce")
local challenge = bytes(8, "challenge.nonce", "Nonce")
local marks = list("Marks", { hex(2, "mark", "Mark") })

---@param name string
---@return Reader
local function relays(name)
    return list("Relays", { address(name .. ".relay", "Relay") })
end

---@param name string
---@return Reader
local function fix(name)
    return sequence {
        scaled(4, name .. ".latitude", "Latitude", 1e7, "signed"),
        scaled(4, name .. ".longitude", "Longitude", 1e7, "signed"),
        scaled(2, name .. ".north", "Speed north (m/s)", 50, "signed"),
        scaled(2, name .. ".east", "Speed east (m/s)", 50, "signed"),
    }
end

local measures = group("Measures", {
    number(1, "measures.hops", "Hops"),
    when("measures.hops", {
        flags {
            { 0x01, "measures.last_resort", "Last resort" },
            { 0x02, "measures.congested", "Congested" },
            { 0x04, "measures.outlook", "Has an outlook" },
        },
        scaled(2, "measures.cost", "Cost (clean hops)", 32),
        scaled(4, "measures.ber", "Sum of bit error rates", 1e9),
        scaled(2, "measures.round_trip", "Sum of round trips (ms)", 10),
        number(2, "measures.occupancy", "Occupancy (packets/s)"),
        number(1, "measures.least_rssi", "Least RSSI index"),
        number(2, "measures.rssi_sum", "Sum of RSSI indices"),
        when("measures.outlook", {
            scaled(2, "measures.least_lifetime", "Least lifetime (s; 6553.5 for none)", 10),
            scaled(2, "measures.lifetime_sum", "Sum of lifetimes (s)", 10),
            scaled(4, "measures.pair_sum", "Sum of pair factors", 1024),
        }),
    }),
})

local offer = sequence {
    number(8, "offer.sequence", "Sequence number"),
    number(4, "offer.rank", "Rank"),
    millis(2, "offer.age", "Since the destination vouched"),
    millis(2, "offer.lifetime", "Lifetime"),
    measures,
    relays("offer"),
}

local request = sequence {
    flags {
        { 0x20, "gratuitous", "Gratuitous reply" },
        { 0x10, "destination_only", "Destination only" },
        { 0x08, "unknown_sequence", "Unknown sequence number" },
    },
    reserved,
    hops,
    request_id,
    destination,
    destination_sequence,
    origin,
    number(4, "origin_sequence", "Origin's sequence number"),
}

---@param name string
---@param label string
---@return Reader
local function delivery(name, label)
    return sequence { number(1, name .. "_arrived", label .. " arrived"), number(1, name .. "_sent", label .. " sent") }
end

---The counter's top bit tells a broadcast.
local seal_broadcast = field("seal.broadcast", ProtoField.bool, "Broadcast", 8, nil, 0x80)
local seal_counter = field("seal.counter", ProtoField.uint32, "Counter", base.DEC, nil, 0x7fffffff)
---@type Reader
local function stamp(input, tree)
    local range = take(input, 4)
    tree:add(seal_broadcast, range:range(0, 1))
    tree:add(seal_counter, range)
end

---@type table<integer, Format>
local EXTENSIONS = {
    [64] = {
        name = "Sender",
        hex(4, "sender.boot", "Boot id"),
        flags {
            { 0x01, "sender.wants_receipts", "Wants receipts" },
            { 0x02, "sender.leaving", "Leaving" },
            { 0x04, "sender.broadcast", "Broadcast" },
            { 0x08, "sender.has_share", "Share follows" },
        },
        when("sender.broadcast", { number(2, "sender.number", "Broadcast's number") }),
        when("sender.has_share", { scaled(1, "sender.share", "Its share of the air", 255) }),
    },
    [65] = { name = "Node", address("node", "Sender's identity") },
    [66] = { name = "Offer", offer },
    [67] = {
        name = "Advert",
        address("advert.destination", "Destination"),
        flags { { 0x01, "advert.forwarding", "Forwarding" }, { 0x02, "advert.calling", "Calling" } },
        offer,
    },
    [68] = {
        name = "Trail",
        number(8, "trail.wanted", "Least sequence number wanted"),
        number(1, "trail.repeats", "Repeats"),
        measures,
        relays("trail"),
    },
    [69] = {
        name = "Avoid",
        list("Nodes", { address("avoid.node", "Node") }),
        number(1, "avoid.blamed", "Blamed, from the first"),
    },
    [70] = {
        name = "Answer",
        request_id,
        reply_number,
        number(1, "answer.kind", "Kind", base.DEC, PATH_KINDS),
        number(2, "answer.step", "Rank step less one"),
        relays("answer"),
    },
    [71] = {
        name = "Heard",
        list("Nodes", { address("heard.node", "Node"), scaled(1, "heard.loss", "Share of its broadcasts lost", 255) }),
    },
    [72] = {
        name = "Resend",
        address("resend.destination", "Destination"),
        hex(4, "resend.fingerprint", "First doubtful packet"),
        millis(2, "resend.age", "Its age"),
    },
    [73] = { name = "Acknowledged", origin, request_id, reply_number },
    [74] = {
        name = "Echo",
        nonce,
        scaled(1, "echo.loss", "Share of the prober's broadcasts lost", 255),
        optional(scaled(2, "echo.delay", "Time in the host (ms)", 100)),
        optional(scaled(2, "echo.gap", "Gap between the pair (ms)", 100)),
    },
    [75] = { name = "Position", fix("position") },
    [76] = { name = "Charge", number(1, "charge", "Charge (%)") },
    [77] = { name = "Located", millis(2, "located.age", "Age"), fix("located") },
    [78] = {
        name = "Heading",
        fix("heading"),
        address("heading.next", "Next node"),
        number(1, "heading.perimeter", "Perimeter mode"),
        when("heading.perimeter", {
            number(4, "heading.entered", "Entered at (m from the target)"),
            address("heading.edge_from", "First edge from"),
            address("heading.edge_to", "First edge to"),
        }),
    },
    [79] = {
        name = "Audit",
        flags { { 0x01, "audit.aside", "Off-path" } },
        number(4, "audit.bytes", "Payload bytes sent"),
        marks,
    },
    [80] = {
        name = "Audit reply",
        flags {
            { 0x01, "verdict.silent", "Silent" },
            { 0x02, "verdict.blamed", "Blamed" },
            { 0x04, "verdict.doubtful", "Doubtful" },
        },
        hex(2, "verdict.accounted", "Marks accounted for"),
        when("verdict.blamed", { address("verdict.relay", "Blamed relay") }),
    },
    [81] = { name = "Padding", payload("padding", "Padding") },
    [82] = { name = "Addressee", address("addressee", "The node that should answer") },
    [83] = { name = "Rate", number(4, "rate", "The link's rate (kbit/s)") },
    [84] = { name = "Shareable", reserved },
    [85] = { name = "Name", text("card.name", "Name") },
    [86] = { name = "Other address", address("card.other_address", "Address in the other family", "other") },
    [87] = {
        name = "Links",
        list("Heard", {
            address("link.sender", "Sender"),
            delivery("link.broadcasts", "Broadcasts"),
            signal("link.signal"),
        }),
    },
    [88] = {
        name = "Hop",
        flags { { 0x01, "hop.routed", "A route takes it now" } },
        number(1, "hop.outcome", "Outcome", base.DEC, OUTCOMES),
        delivery("hop.broadcasts", "Broadcasts"),
        delivery("hop.round_trips", "Round trips"),
        scaled(4, "hop.round_trip", "Round trip (ms)", 1000),
        signal("hop.signal"),
    },
    [89] = {
        name = "Want",
        address("want.destination", "Destination"),
        number(8, "want.wanted", "Least sequence number wanted"),
        number(1, "want.round", "Round"),
        number(1, "want.ttl", "Hops left"),
    },
    [90] = { name = "Route", address("route.destination", "Destination"), offer },
    [91] = {
        name = "Losing",
        address("losing.receiver", "Receiver"),
        number(1, "losing.share", "Data lost (255ths)"),
    },
    [92] = { name = "Lead", flags { { 0x01, "lead.changing", "Links are changing" } } },
    [93] = { name = "Topic", hex(4, "topic.stream", "Stream"), hex(4, "topic.group", "Its group") },
    [94] = { name = "Certificate", payload("certificate", "Certificate") },
    [96] = { name = "Seal", bytes(6, "seal.session", "Session"), stamp, repeated(bytes(10, "seal.tag", "Tag")) },
}

local survey = sequence { hex(4, "survey", "Survey or trace"), origin }
local ping_number = number(1, "ping.number", "Number")
local batch = sequence {
    flags { { 0x01, "report.joining", "Joining" } },
    survey,
    number(1, "report.number", "Serial, or hops if joining"),
}
local node_infos = list("Node infos", { group("Node info", {
    number(2, "card.length", "Length"),
    sized("card.length", {
        flags { { 0x01, "card.measured", "Has measured its links" }, { 0x02, "card.drops", "Drops transit" } },
        number(1, "card.hops", "Hops"),
        address("card.address", "Address"),
        extensions(EXTENSIONS),
    }),
}) })

local multicast_broadcast = { 0x01, "multicast.broadcast", "Broadcast" }
local multicast_head = sequence {
    number(2, "multicast.number", "Broadcast's number"),
    hex(4, "multicast.sender", "Sender"),
}
local stream = hex(4, "multicast.origin", "Origin")
local claim = sequence {
    stream,
    number(4, "multicast.newest", "Newest piece"),
    number(2, "multicast.behind", "Earlier pieces held"),
    scaled(2, "multicast.cost", "Cost (clean hops)", 16),
    number(1, "multicast.followers", "Followers"),
}

local encrypted = sequence { number(4, "encrypted.counter", "Counter"), payload("encrypted.message", "Message") }

---@type table<integer, Format>
local MESSAGES = {
    [1] = { name = "Request", summary = "Request {request_id} of {origin} for {destination}", request },
    [2] = {
        name = "Reply",
        summary = "Reply to {origin} for {destination}, hop count {hops}",
        flags { { 0x40, "ack_required", "Acknowledgement required" } },
        reserved,
        hops,
        destination,
        destination_sequence,
        origin,
        millis(4, "lifetime", "Lifetime"),
    },
    [3] = {
        name = "Route error",
        summary = "Route error for {destination}",
        flags { { 0x80, "no_delete", "No delete" } },
        reserved,
        list("Unreachable", { destination, destination_sequence }),
    },
    [4] = { name = "Acknowledgement", reserved },
    [64] = { name = "Probe", reserved, nonce },
    [65] = {
        name = "Receipt",
        summary = "Receipt: {receipt.packets} packets, {receipt.passed} of {receipt.transit} passed on",
        flags { { 0x01, "receipt.inexact", "Inexact" } },
        millis(1, "receipt.held", "Since the newest packet"),
        millis(1, "receipt.interval", "Least time to the next receipt"),
        number(2, "receipt.packets", "Packets"),
        number(4, "receipt.bytes", "Payload bytes"),
        number(2, "receipt.transit", "Packets to be passed on"),
        number(2, "receipt.passed", "Packets passed on"),
        marks,
    },
    [66] = { name = "Check", summary = "Check {request_id} of {origin} for {destination}", request },
    [67] = {
        name = "Announcements",
        reserved,
        list("Announcements", { group("Announcement", {
            origin,
            number(4, "announcement.version", "Version"),
            scaled(2, "announcement.lifetime", "Lifetime (s)", 10),
            hops,
            hex(3, "announcement.tunnel", "Tunnel's VXLAN id"),
            list("Items", {
                number(1, "item.kind", "Kind", base.DEC, ITEM_KINDS),
                number(1, "item.bits", "Prefix length"),
                address("item.prefix", "Prefix"),
            }),
        }) }),
    },
    [68] = { name = "Inquiry about announcements", reserved, hex(4, "announcement.digest", "Digest") },
    [72] = {
        name = "Query",
        summary = "Query of {origin}, hop count {hops}",
        flags { { 0x01, "query.wants_links", "Wants links" } },
        survey,
        address("query.sender", "Sender"),
        hops,
        number(1, "query.copy", "Copy"),
        node_infos,
    },
    [73] = { name = "Report", summary = "Report to {origin}", batch, node_infos },
    [74] = { name = "Report taken", summary = "Report to {origin} taken", batch },
    [75] = {
        name = "Ping",
        summary = "Ping {ping.number} of hop {ping.hop} from {origin} to {destination}",
        flags { { 0x01, "ping.broadcast", "Broadcast" } },
        survey,
        destination,
        number(1, "ping.hop", "Hop"),
        ping_number,
    },
    [76] = {
        name = "Pong",
        summary = "Pong {ping.number} for {origin}",
        flags { { 0x01, "pong.loop", "The trace has been here before" } },
        survey,
        ping_number,
        hex(4, "pong.heard", "Broadcast pings heard"),
        signal("pong.signal"),
        node_infos,
    },
    [80] = {
        name = "Multicast data",
        summary = "Multicast data {multicast.newest}",
        flags { multicast_broadcast },
        multicast_head,
        claim,
        millis(2, "multicast.age", "Age"),
        number(1, "multicast.part", "Part"),
        number(1, "multicast.parts", "Parts"),
        number(2, "multicast.length", "Length"),
        sized("multicast.length", { payload("multicast.piece", "Piece") }),
    },
    [81] = {
        name = "Multicast summary",
        flags { multicast_broadcast },
        multicast_head,
        list("Streams", { claim, hex(4, "multicast.follows", "Wanted as its relay") }),
    },
    [82] = {
        name = "Multicast ask",
        flags {
            multicast_broadcast,
            { 0x02, "multicast.follow", "Relay the stream from now on" },
            { 0x04, "multicast.direct", "Answer by unicast" },
        },
        multicast_head,
        stream,
        list("Missing", { number(4, "multicast.first", "First"), number(1, "multicast.more", "Further pieces") }),
    },
    [96] = { name = "Challenge", reserved, challenge, millis(2, "challenge.horizon", "Horizon") },
    [97] = {
        name = "Answer to a challenge",
        reserved,
        challenge,
        number(4, "challenge.fresh_unicast", "First fresh unicast counter"),
        number(4, "challenge.fresh_broadcast", "First fresh broadcast counter"),
    },
    [98] = { name = "Refusal", reserved },
    [99] = {
        name = "Handshake",
        summary = "Handshake, message {handshake.stage}",
        number(1, "handshake.stage", "Message"),
        payload("handshake.noise", "Noise message and tag"),
    },
    [100] = { name = "Encrypted unicast", encrypted },
    [101] = { name = "Encrypted broadcast", encrypted },
    [102] = { name = "Refusal of a closed mesh", number(1, "refusal.revoked", "The receiver is revoked") },
}

---- Packets ---------------------------------------------------------------------------------------

local message_type = number(1, "type", "Type", base.DEC, names_of(MESSAGES))
local message_extensions = extensions(EXTENSIONS)
local hello = field("hello", ProtoField.bool, "Hello")

manetd.fields = fields

---RFC 3561 has no type for a hello. It is a reply with no hops, from its destination or from nobody.
---@param seen table<string, integer|string|boolean>
---@return boolean
local function is_hello(seen)
    local from_itself = seen.origin == seen.destination or seen.origin == "0.0.0.0" or seen.origin == "::"
    return seen.type == 2 and seen.hops == 0 and from_itself
end

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
function manetd.dissector(tvb, pinfo, root)
    local tree = root:add(manetd, tvb())
    local ipv6 = tostring(pinfo.net_src):find(":") ~= nil
    ---@type Input
    local input = { tvb = tvb, at = 0, stop = tvb:len(), ipv6 = ipv6, seen = {} }
    local summary = "Empty message"
    attempt(function()
        message_type(input, tree)
        local format = MESSAGES[input.seen.type]
        if not format then
            summary = "Unknown message {type}"
            return rest(input, tree)
        end
        summary = format.name
        sequence(format)(input, tree)
        summary = format.summary or summary
        if is_hello(input.seen) then
            summary = HELLO
            tree:add(hello, tvb(0, 1), true):set_generated()
        end
        message_extensions(input, tree)
    end, input, tree)
    summary = summary:gsub("{(.-)}", function(name)
        return tostring(input.seen[name] or "nobody")
    end)
    tree:append_text(", " .. summary)
    pinfo.cols.protocol:set("manetd")
    pinfo.cols.info:set(summary)
end

DissectorTable.get("udp.port"):add(PORT, manetd)
