%% Erlang's side of each workload. Reads "name size" lines, and answers "measure answer".
-module(peer_bench).
-export([serve/0]).

serve() ->
    io:format("ready~n"),
    loop().

loop() ->
    case io:fread("", "~a ~d") of
        {ok, [Name, Size]} ->
            {Measure, Answer} = run(Name, Size),
            io:format("~w ~w~n", [Measure, Answer]),
            loop();
        _ ->
            halt()
    end.

%% The one-thread rows get one scheduler, as their JavaScript sides get one thread.
run(tell, Count) ->
    erlang:system_flag(schedulers_online, 1),
    Adder = spawn(fun() -> adder(0.0) end),
    timer:tc(fun() -> tell(Adder, 0, Count), take(Adder) end);
run(ping_pong, Count) ->
    erlang:system_flag(schedulers_online, 1),
    Judge = self(),
    [Ping, Pong] = [spawn(fun() -> receive {partner, P} -> player(P, Judge, Count, 0.0) end end)
                    || _ <- [ping, pong]],
    Ping ! {partner, Pong},
    Pong ! {partner, Ping},
    timer:tc(fun() -> Ping ! message(0), receive done -> take(Ping) + take(Pong) end end);
run(skynet, Leaves) ->
    Root = self(),
    timer:tc(fun() -> spawn(fun() -> skynet(Root, 0, Leaves) end), receive Sum -> Sum end end);
run(idle, Count) ->
    Before = erlang:memory(processes_used),
    Adders = [spawn(fun() -> adder(0.0) end) || _ <- lists:seq(1, Count)],
    erlang:garbage_collect(),
    Bytes = erlang:memory(processes_used) - Before,
    {Bytes, lists:sum([begin Adder ! message(2), take(Adder) end || Adder <- Adders])}.

message(I) ->
    #{type => add, id => I, amount => I * 0.5,
      user => <<"user-", (integer_to_binary(I band 1023))/binary>>}.

tell(_, Count, Count) -> ok;
tell(Adder, I, Count) -> Adder ! message(I), tell(Adder, I + 1, Count).

take(Actor) ->
    Actor ! {take, self()},
    receive {total, Total} -> Total end.

adder(Total) ->
    receive
        #{amount := Amount} -> adder(Total + Amount);
        {take, From} -> From ! {total, Total}
    end.

player(Partner, Judge, Count, Total) ->
    receive
        #{id := Id, amount := Amount} ->
            case Id + 1 of
                Count -> Judge ! done;
                Next -> Partner ! message(Next)
            end,
            player(Partner, Judge, Count, Total + Amount);
        {take, From} ->
            From ! {total, Total}
    end.

skynet(Parent, First, 1) ->
    Parent ! First;
skynet(Parent, First, Leaves) ->
    Self = self(),
    Share = (Leaves + 9) div 10,
    Children = [spawn(fun() -> skynet(Self, First + At, min(Share, Leaves - At)) end)
                || At <- lists:seq(0, Leaves - 1, Share)],
    Parent ! lists:sum([receive Sum -> Sum end || _ <- Children]).
