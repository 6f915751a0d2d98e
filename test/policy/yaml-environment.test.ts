import { expect, onTestFinished, test, vi } from 'vitest';
import { parseYaml } from '../../src/config/read/yaml.ts';

test.each(['LOG_STREAM', 'LOG_TOKENS'])('%s does not make the YAML library print a config', (name) => {
  const printers = [vi.spyOn(console, 'log'), vi.spyOn(console, 'dir')].map((spy) => spy.mockReturnValue());
  vi.stubEnv(name, 'stdout');
  onTestFinished(() => {
    vi.unstubAllEnvs();
    vi.restoreAllMocks();
  });
  const origin = { name: 'a.yaml', folder: '/' };
  expect(parseYaml('password: secret', origin).kind).toBe('map');
  expect(() => parseYaml('password: "secret', origin)).toThrow('not valid YAML');
  for (const printer of printers) expect(printer).not.toHaveBeenCalled();
  expect(process.env[name]).toBe('stdout');
});
