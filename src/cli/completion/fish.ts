import { type CommandEntry, type FlagEntry, flatten } from '../catalog.ts';
import { flagsIn, type Offer, offerAfter, offerIn } from './offers.ts';

const OPTIONS = { files: '-F', folders: "-f -a '(__fish_complete_directories)'", nothing: '-f' };

const quote = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
const optionsOf = (offer: Offer): string =>
  typeof offer === 'string' ? OPTIONS[offer] : `-f -a ${quote(offer.join(' '))}`;

function spelled(name: string): string {
  if (name.startsWith('--')) return `-l ${name.slice(2)}`;
  return `${name.length === 2 ? '-s' : '-o'} ${name.slice(1)}`;
}

function ruleOf(flag: FlagEntry): string {
  const value = flag.value ? ` -r ${optionsOf(offerAfter(flag))}` : '';
  return `${flag.names.map(spelled).join(' ')}${value} -d ${quote(flag.help)}`;
}

function linesOf(command: CommandEntry): string[] {
  const below = command.commands.map(({ name, summary }) => `-f -a ${name} -d ${quote(summary)}`);
  const rules = [...(below.length > 0 ? below : [optionsOf(offerIn(command))]), ...flagsIn(command).map(ruleOf)];
  return rules.map((rule) => `complete -c winnow -n ${quote(`__winnow_at ${command.path}`)} ${rule}`);
}

export function fishScript(root: CommandEntry): string {
  const all = flatten(root);
  return `# Made by "winnow completion fish".

function __winnow_at
    set -l at winnow
    for word in (commandline -opc)[2..]
        contains -- "$at $word" ${all.map(({ path }) => quote(path)).join(' ')}
        and set at "$at $word"
    end
    test "$at" = "$argv"
end

complete -c winnow -e
${all.flatMap(linesOf).join('\n')}
`;
}
