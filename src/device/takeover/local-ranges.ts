/** What counts as the LAN. It is fixed, so that no DHCP server or router can widen it. */
export const LOCAL_RANGES = {
  4: [
    '10.0.0.0/8',
    '172.16.0.0/12',
    '192.168.0.0/16',
    '169.254.0.0/16',
    '224.0.0.0/24',
    '239.0.0.0/8',
    '255.255.255.255',
  ],
  6: ['fc00::/7', 'fe80::/10', 'ff02::/16'],
} as const;
