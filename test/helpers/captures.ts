// Writes captures in the forms that tcpdump on Linux does not.

const number = (bytes, value, littleEndian = false) => {
  const out = Buffer.from(
    BigInt(value)
      .toString(16)
      .padStart(bytes * 2, '0'),
    'hex',
  );
  return littleEndian ? out.reverse() : out;
};
const join = (...parts) => Buffer.concat(parts.flat());
const hex = (text) => Buffer.from(text, 'hex');
const zeros = (length) => Buffer.alloc(length);
const etherType = (version) => hex(version === 4 ? '0800' : '86dd');

export const LINKS = {
  ethernet: [1, (version) => join(zeros(12), etherType(version))],
  vlan: [1, (version) => join(zeros(12), hex('88a8000781000009'), etherType(version))],
  cookedV1: [113, (version) => join(zeros(14), etherType(version))],
  cookedV2: [276, (version) => join(etherType(version), zeros(18))],
  raw: [101, () => zeros(0)],
  loopback: [0, (version) => number(4, version === 4 ? 2 : 30, true)],
};

/** Options: `flags` of TCP; `ports` of the client and the server; `offloaded`, which leaves IP's length 0. */
export function ipPacket({
  direction,
  size,
  version = 4,
  udp = false,
  flags = 0x10,
  ports = [50_000, 443],
  offloaded,
}) {
  const ordered = (pair) => (direction === 'up' ? pair : pair.toReversed());
  const header = udp
    ? join(number(2, 8 + size), zeros(2))
    : join(zeros(8), Buffer.of(0x60, flags), zeros(6), hex('01010101'));
  const body = join(
    ordered(ports).map((port) => number(2, port)),
    header,
    zeros(size),
  );
  const hosts = ordered([1, 2]).map((host) => number(version === 4 ? 4 : 16, host));
  const length = (more) => number(2, offloaded ? 0 : body.length + more);
  const protocol = udp ? 17 : 6;
  if (version === 4)
    return join(hex('4600'), length(24), hex('0000400040'), Buffer.of(protocol, 0, 0), hosts, hex('01010101'), body);
  return join(hex('60000000'), length(8), hex('3c40'), hosts, Buffer.of(protocol, 0, 1, 4), zeros(4), body);
}

/** `packets` have a `time` in milliseconds, and what `ipPacket` takes or their own `ip`. Returns a buffer a record. */
export function captureRecords(
  packets,
  { ng = false, little = true, nano = false, link = 'ethernet', snap = 262_144 } = {},
) {
  const [type, headerFor] = LINKS[link];
  const [u16, u32] = [2, 4].map((bytes) => (value) => number(bytes, value, little));
  const perSecond = nano ? 10n ** 9n : 10n ** 6n;
  function block(kind, ...parts) {
    const body = join(...parts);
    const padded = Math.ceil(body.length / 4) * 4;
    return join(u32(kind), u32(padded + 12), body, zeros(padded - body.length), u32(padded + 12));
  }
  const records = packets.map((packet) => {
    const frame = join(headerFor(packet.version ?? 4), packet.ip ?? ipPacket(packet));
    const kept = frame.subarray(0, snap);
    const ticks = 1_700_000_000n * perSecond + BigInt(Math.round((packet.time * Number(perSecond)) / 1000));
    const rest = [u32(kept.length), u32(frame.length), kept];
    if (ng) return block(6, u32(0), u32(ticks >> 32n), u32(ticks & 0xffffffffn), rest);
    return join(u32(ticks / perSecond), u32(ticks % perSecond), rest);
  });
  if (!ng)
    return [join(u32(nano ? 0xa1b23c4d : 0xa1b2c3d4), u16(2), u16(4), zeros(8), u32(snap), u32(type)), ...records];
  const options = [u16(2), u16(2), Buffer.from('lo\0\0'), ...(nano ? [u16(9), u16(1), hex('09000000')] : []), zeros(4)];
  const section = block(0x0a0d0d0a, u32(0x1a2b3c4d), u16(1), u16(0), Buffer.alloc(8, 0xff));
  return [join(section, block(1, u16(type), zeros(2), u32(snap), options), block(4, zeros(4))), ...records];
}

export const captureOf = (packets, options?) => Buffer.concat(captureRecords(packets, options));
