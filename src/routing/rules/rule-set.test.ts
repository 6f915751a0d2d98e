// Addresses here are only matched, never dialled.
import { BlockList, isIP } from 'node:net';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { fakeResolver } from '../../../test/helpers/fake-sockets.ts';
import { contextWith, fileWith, mmdb } from '../../../test/helpers/rules.ts';
import { ConfigError } from '../../base/errors.ts';
import { createList } from './lists.ts';
import { createRuleSet } from './rule-set.ts';

/** Returns `ask(host, {port, ...question})`. */
async function ruleSet(rules, { resolver = fakeResolver({}), ...context } = {}) {
  const set = await createRuleSet(rules, contextWith(context));
  return (host, { port = 443, ...rest } = {}) =>
    set.match({ target: { host, port }, network: 'tcp', inbound: 'in', source: '127.0.0.1', ...rest }, resolver);
}

async function matching(conditions, hosts, context?) {
  const ask = await ruleSet([{ ...conditions, use: 'a' }], context);
  return hosts.filter((host) => ask(host));
}

describe('names', () => {
  test('match whatever their case or final dot, and only at a label', async () => {
    const hosts = ['example.org', 'A.b.EXAMPLE.org.', 'notexample.org', 'example.org.uk', 'org'];
    expect(await matching({ domain: ['Example.ORG.'] }, hosts)).toEqual(hosts.slice(0, 2));
    expect(await matching({ exactDomain: ['a.B.example.org'] }, hosts)).toEqual([hosts[1]]);
    expect(await matching({ domainPattern: ['^A\\.[A-C]\\..*g$'] }, hosts)).toEqual([hosts[1]]);
  });

  test('international ones match their punycode', async () => {
    const hosts = ['www.xn--bcher-kva.example', 'xn--e1afmkfd.XN--P1AI', 'bucher.example'];
    expect(await matching({ domain: ['BÜcher.example', 'рф'] }, hosts)).toEqual(hosts.slice(0, 2));
  });

  test('an address is no name, even with a final dot', async () => {
    expect(await matching({ domainPattern: ['.'] }, ['10.0.0.1', '10.0.0.1.', '::1', 'a'])).toEqual(['a']);
    expect(await matching({ cidr: ['10.0.0.0/8'] }, ['10.0.0.1.', '::ffff:10.0.0.1', 'a'])).toHaveLength(2);
  });

  test('patterns that would backtrack for years do not', async () => {
    const domainPattern = ['^(a+)+$', '(a|aa)*b$', '(.*a){30}c'];
    expect(await matching({ domainPattern }, [`${'a'.repeat(250)}!`, 'aaa'])).toEqual(['aaa']);
  });

  test('among thousands of patterns, a name is tried against few', async () => {
    const { RE2JS } = await import('re2js');
    const domainPattern = Array.from({ length: 3000 }, (_, i) => `^cdn\\d+\\.site${i}x\\.(com|net)$`);
    const ask = await ruleSet([{ domainPattern, use: 'a' }]);
    const tries = vi.spyOn(RE2JS.prototype, 'test');
    expect([ask('cdn7.site2999x.net')?.use, ask('cdn7.site3000x.net'), ask('a.com')]).toEqual([
      'a',
      undefined,
      undefined,
    ]);
    expect(tries.mock.calls.length).toBeLessThan(20);
    tries.mockRestore();
  });
});

test.each([
  [':8443', 'a.test', 8443],
  ['b.test', 'b.test', 443],
  ['bücher.test:80', 'xn--bcher-kva.test', 80],
  ['2001:DB8:0::1', '2001:db8::1', 443],
  ['[::1]', '::1', 443],
  ['[::1]:53', '::1', 53],
])('rewrite: %s', async (rewrite, host, port) => {
  expect((await ruleSet([{ rewrite }]))('a.test')).toEqual({ index: 0, use: undefined, target: { host, port } });
});

describe('resolve', () => {
  const PRIVATE = { cidr: ['10.0.0.0/8', 'fc00::/7'] };

  test('without it, a forged private answer changes nothing, since nobody is asked', async () => {
    const resolver = { lookup: vi.fn(() => ['10.0.0.1']) };
    expect(await matching(PRIVATE, ['a.test', '10.0.0.1'], { resolver })).toEqual(['10.0.0.1']);
    expect(resolver.lookup).not.toHaveBeenCalled();
  });

  test('a name is looked up once, only when a rule needs it, and only for rules that ask', async () => {
    const resolver = { lookup: vi.fn(async (_, family) => (family === 6 ? ['fd00::1'] : ['203.0.113.1'])) };
    const rules = [
      { port: [25], resolve: true, ...PRIVATE, use: 'a' },
      { domain: ['early.test'], use: 'b' },
      { resolve: true, cidr: ['192.0.2.0/24'], use: 'c' },
      { ...PRIVATE, use: 'd' },
      { resolve: true, ...PRIVATE, use: 'e' },
    ];
    const ask = await ruleSet(rules, { resolver });
    expect(ask('early.test').use).toBe('b');
    expect(await ask('A.test', { key: 'ann' })).toMatchObject({ use: 'e', target: { host: 'A.test' } });
    expect(resolver.lookup.mock.calls).toEqual([4, 6].map((family) => ['a.test', family, 'ann']));
  });

  test.each([
    ['block', () => Promise.reject(new Error('timed out')), 'block'],
    ['block', async () => [], undefined],
    ['direct', () => Promise.reject(new Error('timed out')), undefined],
  ])('a rule that uses %s, when the AAAA lookup is %s', async (use, ipv6, expected) => {
    const resolver = { lookup: (_, family) => (family === 6 ? ipv6() : ['203.0.113.1']) };
    const ask = await ruleSet([{ ...PRIVATE, resolve: true, use }], { resolver });
    expect((await ask('a.test'))?.use).toBe(expected);
  });
});

describe('countries', () => {
  const HOSTS = ['192.0.2.7', '2001:db8::1', '198.51.100.1', '203.0.113.1', 'a.test'];

  test.each([
    ['MaxMind', (code) => ({ country: { iso_code: code }, registered_country: { iso_code: 'FR' } })],
    ['MaxMind, registered only', (code) => ({ registered_country: { iso_code: code } })],
    ['flat', (code) => ({ country_code: code })],
  ])('records of the shape %s', async (_, record) => {
    const file = mmdb({ '192.0.2.0/24': record('DE'), '2001:db8::/32': record('DE'), '198.51.100.0/24': record('FR') });
    expect(await matching({ country: ['de'] }, HOSTS, { countries: fileWith(file) })).toEqual(HOSTS.slice(0, 2));
  });

  test('a database of IPv4 knows no IPv6 address that starts with the same bits', async () => {
    const countries = fileWith(mmdb({ '192.0.2.0/24': { country_code: 'DE' } }, 4));
    expect(await matching({ country: ['DE'] }, ['192.0.2.1', 'c000:201::'], { countries })).toEqual(['192.0.2.1']);
  });

  test.each([
    ['is not a whole mmdb file', ''],
    ['is not a whole mmdb file', mmdb({ '192.0.2.0/24': { country_code: 'DE' } }).subarray(0, 500)],
    ['holds no countries', mmdb({ '192.0.2.0/24': { autonomous_system_number: 64_496 } })],
  ])('a file that %s is refused', async (message, content) => {
    const error = await ruleSet([], { countries: fileWith(content) }).catch((error) => error);
    expect(error).toMatchObject({ path: ['countries'], message: expect.stringContaining(message) });
  });

  test('a damaged record blocks', async () => {
    const countries = fileWith(mmdb({ '192.0.2.0/24': { country_code: 'DE' }, '203.0.113.0/24': Buffer.of(0, 99) }));
    const ask = await ruleSet([{ country: ['DE'], use: 'a' }], { countries });
    expect(ask('203.0.113.1')).toMatchObject({ use: 'block', doubt: expect.stringContaining('damaged') });
  });
});

test.each([
  [{ use: undefined }, [], 'needs use, rewrite or both'],
  [{ list: ['ad'] }, ['list', 0], 'did you mean "ads"'],
  [{ country: ['DE'] }, ['country'], 'needs a database'],
  [{ country: ['DE', 'Germany'] }, ['country', 1], 'two letters'],
  [{ country: ['uk'] }, ['country', 0], 'GB'],
  [{ domain: ['a.test', '*.b.test'] }, ['domain', 1], 'no wildcard'],
  [{ domain: ['bü.test/path'] }, ['domain', 0], 'not a domain'],
  [{ exactDomain: ['10.0.0.1'] }, ['exactDomain', 0], 'under cidr'],
  [{ domainPattern: ['a', '(b'] }, ['domainPattern', 1], 'missing closing )'],
  [{ domainPattern: ['(a)\\1'] }, ['domainPattern', 0], 'syntax of RE2'],
  [{ domainPattern: ['\\.рф$'] }, ['domainPattern', 0], 'punycode'],
  [{ domainPattern: ['.{999}'.repeat(3)] }, ['domainPattern', 0], 'too large'],
  [{ domainPattern: ['.'.repeat(1025)] }, ['domainPattern', 0], 'at most 1024'],
  [{ port: [80, '90-80'] }, ['port', 1], 'lower one first'],
  [{ port: ['1-65536'] }, ['port', 0], 'not a port'],
  [{ port: ['80,443'] }, ['port', 0], 'not a port'],
  [{ source: ['10.0.0.0/33'] }, ['source', 0], 'at most 32'],
  [{ domain: ['a.test'], cidr: ['10.0.0.0/8'] }, [], 'two rules'],
  [{ rewrite: '' }, ['rewrite'], 'not a host'],
  [{ rewrite: '8080' }, ['rewrite'], 'not a host'],
  [{ rewrite: 'a.test:0' }, ['rewrite'], 'port 0'],
])('the mistake %j is refused with its place', async (fields, path, message) => {
  const rules = [{ use: 'a' }, { use: 'a', ...fields }];
  const error = await ruleSet(rules, { lists: new Map([['ads', {}]]) }).catch((error) => error);
  expect(error).toBeInstanceOf(ConfigError);
  expect([error.path, error.message]).toEqual([['rules', 1, ...path], expect.stringContaining(message)]);
});

describe('against a slow, obvious matcher', () => {
  const some = (item) => fc.array(item, { minLength: 1, maxLength: 3 });
  const name = some(fc.constantFrom('abc', 'bca', 'ab', 'ABC', 'c-1')).map((labels) => labels.join('.'));
  const bare = (host) => host.toLowerCase().replace(/\.$/, '');

  test('patterns', async () => {
    const atom = fc.constantFrom(
      ...['abc', 'bca', 'ABC', 'ab', 'c-1', '\\.', '.', '\\d', '\\W', '[a-c]', '[^B]', '[@-[]', '\\x41', '\\b'],
      ...['(abc|bca)', '(abc|a)', '(abc|)', '(^|\\.)', '(.*\\.)?', '(bca)*', '(abc)+', '(abc){0,2}', 'abc?', '|'],
    );
    const pattern = fc
      .tuple(fc.constantFrom('', '^'), some(atom), fc.constantFrom('', '$'))
      .map((parts) => parts.flat().join(''));
    const property = fc.asyncProperty(
      some(pattern),
      fc.array(name, { minLength: 20 }),
      async (domainPattern, hosts) => {
        const expected = hosts.filter((host) => domainPattern.some((source) => new RegExp(source, 'i').test(host)));
        expect(await matching({ domainPattern }, hosts)).toEqual(expected);
      },
    );
    const spelledOut = ['(^|\\.)abc\\.ab$', '(?:^|\\.)ABC$', '^(.*\\.)?c\\-1$', '^ab\\.abc$'];
    const hosts = ['abc', 'ab.abc', 'abc.ab', 'aabc', 'ab.abc.ab', 'c-1', 'ab.c-1', 'c.ab.abc'];
    await fc.assert(property, { numRuns: 500, examples: spelledOut.map((source) => [[source], hosts]) });
  });

  test('whole rule sets', async () => {
    const address = fc.constantFrom('10.0.0.1', '10.0.1.1', '10.128.0.0', '192.0.2.1', '2001:db8::1', 'fd00::1');
    const network = fc.tuple(address, fc.constantFrom(1, 8, 9, 24, 32)).map((parts) => parts.join('/'));
    const [port, who, transport] = [
      fc.integer({ min: 1, max: 4 }),
      fc.constantFrom('x', 'y'),
      fc.constantFrom('tcp', 'udp'),
    ];
    const LIST = { names: ['abc.ab', 'c-1'], networks: ['10.0.0.0/24', 'fd00::/8'] };
    const COUNTRIES = { '10.0.0.0/9': 'DE', '2001:db8::/32': 'DE', '192.0.2.0/24': 'FR' };
    const ZONE = { abc: { 4: ['10.0.1.1', '192.0.2.1'] }, ab: { 6: ['fd00::1'] }, bca: { 4: ['10.0.0.1'] } };
    const conditions = {
      domain: some(name),
      exactDomain: some(name),
      cidr: some(network),
      source: some(network),
      country: some(fc.constantFrom('DE', 'FR')),
      list: fc.constant(['l']),
      port: some(fc.oneof(port, fc.constantFrom('1-2', '2-4'))),
      network: transport,
      inbound: some(who),
      key: some(who),
    };
    const rule = fc
      .tuple(fc.record(conditions), fc.subarray(Object.keys(conditions), { maxLength: 3 }), fc.boolean())
      .map(([all, keys, resolve]) => ({ ...Object.fromEntries(keys.map((key) => [key, all[key]])), resolve, use: 'a' }))
      .filter((rule) => rule.resolve || !(rule.domain || rule.exactDomain) || !(rule.cidr || rule.country));
    const host = fc.oneof(address, name, fc.constantFrom('abc.', 'AB', 'bca'));
    const question = fc.record({
      host,
      port,
      network: transport,
      inbound: who,
      key: fc.option(who, { nil: undefined }),
      source: address,
    });

    const within = (host) => (network) => {
      const [[base, prefix], model] = [network.split('/'), new BlockList()];
      model.addSubnet(base, Number(prefix), `ipv${isIP(base)}`);
      return isIP(base) === isIP(host) && model.check(host, `ipv${isIP(host)}`);
    };
    function holds(rule, asked) {
      const name = isIP(asked.host) ? '' : bare(asked.host);
      const under = (domain) => `.${name}`.endsWith(`.${bare(domain)}`);
      const listed = LIST.names.some(under);
      const resolved = rule.resolve ? Object.values(ZONE[name] ?? {}).flat() : [];
      const fits = (host) =>
        (rule.cidr?.some(within(host)) ?? true) &&
        (rule.country?.includes(COUNTRIES[Object.keys(COUNTRIES).find(within(host))]) ?? true) &&
        (!rule.list || listed || LIST.networks.some(within(host)));
      const ends = (range) => String(range).split('-');
      return [
        !(rule.domain || rule.exactDomain) || rule.domain?.some(under) || rule.exactDomain?.map(bare).includes(name),
        (name ? [...resolved, 'no address'] : [asked.host]).some(fits),
        rule.port?.some((range) => ends(range)[0] <= asked.port && asked.port <= ends(range).at(-1)) ?? true,
        (rule.network ?? asked.network) === asked.network,
        rule.inbound?.includes(asked.inbound) ?? true,
        rule.key?.includes(asked.key) ?? true,
        rule.source?.some(within(asked.source)) ?? true,
      ].every(Boolean);
    }

    const records = Object.entries(COUNTRIES).map(([network, code]) => [network, { country_code: code }]);
    const list = await createList('l', { file: fileWith(Object.values(LIST).flat().join('\n')) }, contextWith());
    const context = {
      resolver: { lookup: async (name, family) => ZONE[name]?.[family] ?? [] },
      countries: fileWith(mmdb(Object.fromEntries(records))),
      lists: new Map([['l', list]]),
    };
    const winners = new Set();
    await fc.assert(
      fc.asyncProperty(some(rule), fc.array(question, { minLength: 10 }), async (rules, questions) => {
        const ask = await ruleSet(rules, context);
        for (const asked of questions) {
          const index = (await ask(asked.host, asked))?.index ?? -1;
          expect(index, JSON.stringify(asked)).toBe(rules.findIndex((rule) => holds(rule, asked)));
          winners.add(index);
        }
      }),
      { numRuns: 400 },
    );
    expect(winners.size).toBe(4);
  });
});
