// Every command and flag as plain data, from which the completions, the reference and the surface report are made.
import type { Argument, Command, Option } from 'commander';
import type { Flag, Syntax } from './compat/flags.ts';
import { syntaxOf } from './compat/index.ts';
import { createProgram } from './program.ts';

export interface FlagEntry extends Flag {
  readonly choices?: readonly string[];
  readonly isRequired?: boolean;
}

export interface ArgumentEntry {
  readonly name: string;
  readonly help: string;
  readonly choices?: readonly string[];
  readonly isRequired: boolean;
  readonly isRepeated: boolean;
}

export interface CommandEntry {
  readonly name: string;
  /** All its words, as in `winnow key add`. */
  readonly path: string;
  readonly summary: string;
  readonly arguments: readonly ArgumentEntry[];
  readonly flags: readonly FlagEntry[];
  readonly commands: readonly CommandEntry[];
  /** The one of `commands` that runs when none is named. */
  readonly defaultCommand?: string;
  readonly examples: readonly string[];
}

function helpOf({ description, defaultValue }: Option | Argument): string {
  return typeof defaultValue === 'string' ? `${description} (default: ${defaultValue})` : description;
}

const flagOf = (option: Option): FlagEntry => ({
  names: [option.short, option.long].filter((name) => name !== undefined),
  value: /[<[](.+)[>\]]/.exec(option.flags)?.[1],
  help: helpOf(option),
  choices: option.argChoices,
  isRequired: option.mandatory,
});

const argumentOf = (argument: Argument): ArgumentEntry => ({
  name: argument.name(),
  help: helpOf(argument),
  choices: argument.argChoices,
  isRequired: argument.required,
  isRepeated: argument.variadic,
});

/** Commander gives the text that was added to a help only by printing it. */
function examplesOf(command: Command): string[] {
  let help = '';
  command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
  return /\nExamples?:\n(.*)/s.exec(help)?.[1]?.match(/(?<=^ {2})\S.*/gm) ?? [];
}

function imitated(name: string, path: string, summary: string, { flags, commands = [] }: Syntax): CommandEntry {
  const below = commands.map((each) => imitated(each.name, `${path} ${each.name}`, each.summary, each));
  return { name, path, summary, arguments: [], flags, commands: below, examples: [] };
}

async function entryOf(command: Command, path: string): Promise<CommandEntry> {
  const [name, summary] = [command.name(), command.description()];
  const syntax = path === `winnow ${name}` ? await syntaxOf(name) : undefined;
  if (syntax) return imitated(name, path, summary, syntax);
  return {
    name,
    path,
    summary,
    arguments: command.registeredArguments.map(argumentOf),
    flags: command.createHelp().visibleOptions(command).map(flagOf),
    commands: await Promise.all(command.commands.map((each) => entryOf(each, `${path} ${each.name()}`))),
    // Commander has no getter for it.
    defaultCommand: (command as { _defaultCommandName?: string })._defaultCommandName ?? undefined,
    examples: examplesOf(command),
  };
}

/** Loads every command. */
export const readCatalog = async (): Promise<CommandEntry> => entryOf(await createProgram(() => {}), 'winnow');

/** A command and all below it. */
export const flatten = (command: CommandEntry): CommandEntry[] => [command, ...command.commands.flatMap(flatten)];
