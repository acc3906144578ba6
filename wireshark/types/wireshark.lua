---@meta
-- The part of Wireshark's Lua interface that the dissector uses, for the type checker.

---@class Address
---@class ProtoField
---@class ProtoExpert

---@class Proto
---@field fields table<string, ProtoField>
---@field experts ProtoExpert[]
---@field dissector fun(tvb: Tvb, pinfo: Pinfo, root: TreeItem)

---@class Tvb
---@field len fun(self: Tvb): integer
---@field reported_len fun(self: Tvb): integer
---@overload fun(offset?: integer, length?: integer): TvbRange

---@class TvbRange
---@field range fun(self: TvbRange, offset: integer, length: integer): TvbRange
---@field len fun(self: TvbRange): integer
---@field raw fun(self: TvbRange): string
---@field uint fun(self: TvbRange): integer
---@field int fun(self: TvbRange): integer
---@field ipv4 fun(self: TvbRange): Address
---@field ipv6 fun(self: TvbRange): Address

---@class TreeItem
---@field add fun(self: TreeItem, what: Proto|ProtoField|TvbRange, where: TvbRange|string, value?: any): TreeItem
---@field add_proto_expert_info fun(self: TreeItem, expert: ProtoExpert)
---@field append_text fun(self: TreeItem, text: string)
---@field set_generated fun(self: TreeItem)
---@field set_len fun(self: TreeItem, length: integer)

---@class Column
---@field set fun(self: Column, text: string)

---@class Pinfo
---@field net_src Address
---@field cols { protocol: Column, info: Column }

---@type fun(name: string, description: string): Proto
Proto = nil

---@type table<string, fun(filter: string, ...): ProtoField>
ProtoField = nil

---@type { new: fun(filter: string, text: string, group: integer, severity: integer): ProtoExpert }
ProtoExpert = nil

---@type { get: fun(name: string): { add: fun(self: table, port: integer, proto: Proto) } }
DissectorTable = nil

---@type { DEC: integer, HEX: integer }
base = nil

---@type { group: table<string, integer>, severity: table<string, integer> }
expert = nil
