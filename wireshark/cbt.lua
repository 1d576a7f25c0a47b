-- Wireshark dissector for Core Based Trees, IP protocol 7: version 2 (RFC 2189), version 3
-- (draft-ietf-idmr-cbt-spec-v3-01), their bootstrap messages (RFC 5059), and pith's additions.
--
-- Copy it to ~/.local/lib/wireshark/plugins, or run `tshark -X lua_script:cbt.lua`.
--
-- A message is read front to back through a Reader, which ends the dissection at the first field
-- that is cut short. Bits are taken by arithmetic, which every version of Lua has.

local cbt = Proto("cbt", "Core Based Trees")

local TYPES = {
    [0] = "HELLO", "JOIN_REQUEST", "JOIN_ACK", "QUIT_NOTIFICATION", "ECHO_REQUEST", "ECHO_REPLY",
    "FLUSH_TREE", "Bootstrap", "Candidate Core Advertisement", [15] = "Channel Report",
}
local BORDER, PREFERENCE, UNIDIRECTIONAL, INCLUSION, EXCLUSION, SOURCE, PROBE = 0, 1, 2, 3, 4, 5, 254
local OPTIONS = {
    [BORDER] = "BR_HELLO", [PREFERENCE] = "Hello Preference", [UNIDIRECTIONAL] = "Uni-directional",
    [INCLUSION] = "Inclusion List", [EXCLUSION] = "Exclusion List", [SOURCE] = "Source Information",
    [PROBE] = "Loop Probe",
}
local RANKS = {
    [0] = "Designated", "Candidate", "Designated, with no PIM neighbour",
    "Candidate, with no PIM neighbour", "Leaving",
}
-- Numbered as in Wireshark's own dissectors.
local BAD, GOOD, UNVERIFIED = 0, 1, 2
local STATUSES = { [BAD] = "Bad", [GOOD] = "Good", [UNVERIFIED] = "Unverified" }

local f = {
    version = ProtoField.uint8("cbt.version", "Version", base.DEC, nil, 0xf0),
    type = ProtoField.uint8("cbt.type", "Type", base.DEC, TYPES, 0x0f),
    address_length = ProtoField.uint8("cbt.addr_len", "Address length"),
    checksum = ProtoField.uint16("cbt.checksum", "Checksum", base.HEX),
    status = ProtoField.uint8("cbt.checksum.status", "Checksum status", base.DEC, STATUSES),
    payload_length = ProtoField.uint8("cbt.payload_len", "Payload length"),
    option_count = ProtoField.uint8("cbt.option_count", "Distinct options"),
    reserved = ProtoField.bytes("cbt.reserved", "Reserved"),
    padding = ProtoField.bytes("cbt.padding", "Padding"),
    preference = ProtoField.uint8("cbt.preference", "Preference"),
    group = ProtoField.ipv4("cbt.group", "Group"),
    core = ProtoField.ipv4("cbt.core", "Core"),
    all_of_core = ProtoField.ipv4("cbt.all_of_core", "All groups of core"),
    originator = ProtoField.ipv4("cbt.originator", "Originating router"),
    source = ProtoField.ipv4("cbt.source", "Source"),
    included = ProtoField.ipv4("cbt.included", "Included groups"),
    excluded = ProtoField.ipv4("cbt.excluded", "Excluded groups"),
    mask_length = ProtoField.uint8("cbt.mask_len", "Mask length"),
    holdtime = ProtoField.uint16("cbt.holdtime", "Holdtime in seconds"),
    option = ProtoField.uint8("cbt.option", "Option", base.DEC, OPTIONS),
    option_length = ProtoField.uint8("cbt.option.len", "Length"),
    option_value = ProtoField.bytes("cbt.option.value", "Value"),
    hops = ProtoField.uint8("cbt.probe.hops", "Hops"),
    rank = ProtoField.uint8("cbt.border.rank", "Rank", base.DEC, RANKS),
    identity = ProtoField.ipv4("cbt.border.identity", "Border router"),
    source_count = ProtoField.uint16("cbt.source_count", "Sources"),
    tag = ProtoField.uint16("cbt.bootstrap.tag", "Fragment tag", base.HEX),
    hash_mask_length = ProtoField.uint8("cbt.bootstrap.hash_mask_len", "Hash mask length"),
    bsr_priority = ProtoField.uint8("cbt.bootstrap.bsr_priority", "BSR priority"),
    bsr = ProtoField.ipv4("cbt.bootstrap.bsr", "Bootstrap router"),
    encoding = ProtoField.uint16("cbt.bootstrap.encoding", "Address family and encoding", base.HEX,
        { [0x0100] = "Native IPv4" }),
    bidir = ProtoField.bool("cbt.bootstrap.bidir", "Bidirectional PIM", 8, nil, 0x80),
    admin_scope = ProtoField.bool("cbt.bootstrap.admin_scope", "Admin scope zone", 8, nil, 0x01),
    range_count = ProtoField.uint8("cbt.bootstrap.range_count", "Ranges"),
    core_count = ProtoField.uint8("cbt.bootstrap.core_count", "Cores"),
    cores_here = ProtoField.uint8("cbt.bootstrap.cores_here", "Cores in this fragment"),
    priority = ProtoField.uint8("cbt.bootstrap.priority", "Core priority"),
}
cbt.fields = f

local group, severity = expert.group, expert.severity
local notes = {
    truncated = ProtoExpert.new("cbt.truncated", "Truncated", group.MALFORMED, severity.ERROR),
    invalid = ProtoExpert.new("cbt.invalid", "Invalid field", group.MALFORMED, severity.ERROR),
    checksum = ProtoExpert.new("cbt.checksum.bad", "Bad checksum", group.CHECKSUM, severity.ERROR),
    unknown = ProtoExpert.new("cbt.unknown", "Not understood", group.UNDECODED, severity.WARN),
}
cbt.experts = notes

---A part of a message, and the place in the tree to which its fields go.
---@class Reader
---@field tvb Tvb
---@field tree TreeItem
---@field at integer the next byte
---@field stop integer the byte after the last
---@field summary string[] the words of the Info column, which all parts share
local Reader = {}
Reader.__index = Reader
---What a Reader throws at its end.
local CUT = {}

---@return integer
function Reader:left() return self.stop - self.at end

---Shows the next bytes as a field.
---@param field ProtoField
---@param size integer
---@return TvbRange, TreeItem
function Reader:take(field, size)
    if size > self:left() or self.at + size > self.tvb:len() then error(CUT) end
    local range = self.tvb(self.at, size)
    self.at = self.at + size
    return range, self.tree:add(field, range)
end

---@param field ProtoField
---@param size integer
---@param most integer? the greatest valid value
---@return integer, TreeItem
function Reader:number(field, size, most)
    local range, item = self:take(field, size)
    if most and range:uint() > most then
        item:add_proto_expert_info(notes.invalid, "More than " .. most)
    end
    return range:uint(), item
end

---Splits the next bytes off, as a part whose fields go under `tree`.
---@param size integer
---@param tree TreeItem
---@return Reader
function Reader:part(size, tree)
    if size > self:left() then error(CUT) end
    self.at = self.at + size
    local part = { tree = tree, at = self.at - size, stop = self.at }
    part.tvb, part.summary = self.tvb, self.summary
    return setmetatable(part, Reader)
end

---@param words string
function Reader:say(words) table.insert(self.summary, words) end

---@alias Class fun(address: integer): boolean
---@type Class
local function is_multicast(address) return address >= 0xe0000000 and address < 0xf0000000 end
---@type Class
local function is_group(address) return address == 0 or is_multicast(address) and address > 0xe00000ff end
---@type Class
local function is_unicast(address)
    return address >= 0x01000000 and address < 0xe0000000 and math.floor(address / 2 ^ 24) ~= 127
end

---@param field ProtoField
---@param class Class? what it must be
---@param format string? how the Info column is to show it
---@return TreeItem
function Reader:address(field, class, format)
    local range, item = self:take(field, 4)
    if class and not class(range:uint()) then
        item:add_proto_expert_info(notes.invalid, "This address cannot stand here")
    end
    if format then self:say(format:format(tostring(range:ipv4()))) end
    return item
end

---A group, or in version 3 a core that stands for all its groups.
---@param version integer
function Reader:state(version)
    if version == 3 and self.at + 4 <= self.tvb:len() and is_unicast(self.tvb(self.at, 4):uint()) then
        self:address(f.all_of_core, nil, "(*,core %s)")
    else
        self:address(f.group, is_group, "%s")
    end
end

---A mask length, and the prefixes that have it.
---@param field ProtoField
---@param class Class?
---@param word string
function Reader:prefixes(field, class, word)
    local length = "/" .. self:number(f.mask_length, 1, 32)
    while self:left() > 0 do self:address(field, class, word .. " %s" .. length):append_text(length) end
end

---The readers of the options' values, and the lengths that those must have.
---@type table<integer, { length: integer?, read: fun(value: Reader) }>
local VALUES = {
    [BORDER] = { length = 9, read = function(value)
        value:say("BR_HELLO: " .. (RANKS[value:number(f.rank, 1, #RANKS)] or "unknown rank"))
        value:address(f.core, is_unicast, "core %s")
        value:address(f.identity)
    end },
    [PROBE] = { length = 1, read = function(value) value:say("probe, hop " .. value:number(f.hops, 1)) end },
    [PREFERENCE] = { length = 1, read = function(value)
        value:say("preference " .. value:number(f.preference, 1))
    end },
    [UNIDIRECTIONAL] = { length = 0, read = function(value) value:say("uni-directional") end },
    [INCLUSION] = { read = function(value) value:prefixes(f.included, is_multicast, "including") end },
    [EXCLUSION] = { read = function(value) value:prefixes(f.excluded, is_multicast, "excluding") end },
    [SOURCE] = { length = 5, read = function(value) value:prefixes(f.source, nil, "from") end },
}

---Reads options to the end. Each is padded to 32 bits of the message.
---@param version integer
---@return table<integer, boolean> found by type
function Reader:options(version)
    local found = {}
    while self:left() >= 2 do
        local kind, item = self:number(f.option, 1)
        local length = self:part(1, item):number(f.option_length, 1)
        local value, known = self:part(length, item), VALUES[kind]
        if kind == BORDER and length == 0 then
            -- What RFC 2189's figures draw in a message that has no option.
            item:set_text("No option")
        elseif not known or version == 2 and kind ~= BORDER and kind ~= PROBE then
            item:add_proto_expert_info(notes.unknown, "Unknown option")
        elseif length ~= (known.length or length) then
            item:add_proto_expert_info(notes.invalid, "The length must be " .. known.length)
        else
            known.read(value)
        end
        if value:left() > 0 then value:take(f.option_value, value:left()) end
        local padding = math.min(-self.at % 4, self:left())
        if padding > 0 then self:part(padding, item):take(f.padding, padding) end
        found[kind] = true
    end
    return found
end

---The addresses of types 1 to 6 (RFC 2189, 7.3 to 7.8; the draft, 7.2.2).
---@param version integer
---@param kind integer
function Reader:addresses(version, kind)
    local is_list = kind >= 5 or version == 3 and kind >= 3
    if not is_list and kind ~= 4 then self:state(version) end
    if kind == 1 then self:address(f.core, is_unicast, "core %s") end
    if version == 2 and kind == 6 then self:state(version) else self:address(f.originator) end
    while is_list and self:left() > 0 do self:state(version) end
end

---@param kind integer
function Reader:version_2(kind)
    if kind == 0 then VALUES[PREFERENCE].read(self) else self:addresses(2, kind) end
    if kind <= 2 then self:options(2) end
end

---@param kind integer
function Reader:version_3(kind)
    -- The payload's length counts its own word.
    local length, item = self:number(f.payload_length, 1)
    self:take(f.option_count, 1)
    self:take(f.reserved, 2)
    if length < 4 then return item:add_proto_expert_info(notes.invalid, "Less than 4") end
    local payload = self:part(length - 4, self.tree)
    if kind > 0 then payload:addresses(3, kind) end
    if not self:options(3)[PREFERENCE] and kind == 0 then
        self.tree:add_proto_expert_info(notes.invalid, "A HELLO must have a preference")
    end
end

---What opens every encoded address of RFC 5059.
function Reader:encoding()
    local encoding, item = self:number(f.encoding, 2)
    if encoding ~= 0x0100 then item:add_proto_expert_info(notes.invalid, "Not native IPv4") end
end

---An encoded group address.
---@return TreeItem
function Reader:range()
    local tree = self.tree:add("Range")
    local range = self:part(8, tree)
    range:encoding()
    tree:add(f.admin_scope, (range:take(f.bidir, 1)))
    range:prefixes(f.group, is_multicast, "for")
    return tree:append_text(" " .. self.summary[#self.summary])
end

---RFC 5059, 4.1.
function Reader:bootstrap()
    local tag, item = self:number(f.tag, 2)
    if tag == 0xffff then item:append_text(" (priming a new neighbour)") end
    self:number(f.hash_mask_length, 1, 32)
    self:take(f.bsr_priority, 1)
    self:encoding()
    self:address(f.bsr, is_unicast, "BSR %s")
    while self:left() > 0 do
        local tree = self:range()
        local counts = self:part(4, tree)
        local cores = counts:number(f.cores_here, 1, (counts:number(f.core_count, 1)))
        counts:take(f.reserved, 2)
        for _ = 1, cores do
            local core = self:part(10, tree)
            core:encoding()
            core.tree = core:address(f.core, is_unicast, "core %s")
            core:take(f.holdtime, 2)
            core:take(f.priority, 1)
            core:take(f.reserved, 1)
        end
    end
end

---RFC 5059, 4.2.
function Reader:advertisement()
    local ranges = self:number(f.range_count, 1)
    self:take(f.priority, 1)
    self:take(f.holdtime, 2)
    self:encoding()
    self:address(f.core, is_unicast, "core %s")
    for _ = 1, ranges do self:range() end
end

---pith's own: the sources that members want of a group, for a border router.
function Reader:channel_report()
    self:address(f.group, is_group, "%s")
    self:take(f.holdtime, 2)
    for _ = 1, self:number(f.source_count, 2) do self:address(f.source, is_unicast, "from %s") end
end

function Reader:checksum()
    local found, item = self:number(f.checksum, 2)
    local status, bytes, sum = UNVERIFIED, self.tvb:raw() .. "\0", 0
    if self.tvb:len() == self.stop then
        for at = 1, self.stop, 2 do sum = sum + bytes:byte(at) * 256 + bytes:byte(at + 1) end
        -- One's complement addition is addition modulo 0xffff.
        status = sum > 0 and sum % 0xffff == 0 and GOOD or BAD
    end
    if status == BAD then
        local text = ("Bad checksum: it should be 0x%04x"):format((found - sum) % 0xffff)
        item:add_proto_expert_info(notes.checksum, text)
    end
    self.tree:add(f.status, status):set_generated()
end

---@param columns Columns
function Reader:message(columns)
    local first, version_item = self:take(f.version, 1)
    local version, kind = first:bitfield(0, 4), first:bitfield(4, 4)
    local type_item = self.tree:add(f.type, first)
    columns.protocol = "CBTv" .. version
    self:say(TYPES[kind] or "Type " .. kind)
    local length, length_item = self:number(f.address_length, 1)
    self:checksum()
    local bodies = { [7] = self.bootstrap, [8] = self.advertisement, [15] = self.channel_report }
    if version ~= 2 and version ~= 3 then
        version_item:add_proto_expert_info(notes.unknown, "Unknown version")
    elseif not TYPES[kind] then
        type_item:add_proto_expert_info(notes.unknown, "Unknown type")
    elseif length ~= 4 then
        length_item:add_proto_expert_info(notes.unknown, "The addresses are not IPv4's")
    else
        (bodies[kind] or self["version_" .. version])(self, kind)
    end
end

local SUMMARY_WORDS = 8

---@param tvb Tvb
---@param pinfo Pinfo
---@param root TreeItem
---@return integer
function cbt.dissector(tvb, pinfo, root)
    pinfo.cols.protocol = "CBT"
    local tree, summary = root:add(cbt, tvb()), {}
    local reader = { tvb = tvb, tree = tree, at = 0, stop = tvb:reported_len(), summary = summary }
    local is_whole, problem = pcall(Reader.message, setmetatable(reader, Reader), pinfo.cols)
    local info = table.concat(summary, " ", 1, math.min(#summary, SUMMARY_WORDS))
    if #summary > SUMMARY_WORDS then info = info .. " and " .. #summary - SUMMARY_WORDS .. " more" end
    if not is_whole then
        if problem ~= CUT then error(problem, 0) end
        -- A short capture is no fault of the sender's.
        local is_clipped = tvb:len() < reader.stop
        if not is_clipped then tree:add_proto_expert_info(notes.truncated) end
        info = info .. (is_clipped and " [not all captured]" or " [truncated]")
    end
    pinfo.cols.info = info
    tree:append_text(", " .. info)
    return tvb:len()
end

DissectorTable.get("ip.proto"):add(7, cbt)
